"""Train the direct forecaster's prior on simulated panels, and score it on others."""

import argparse
from pathlib import Path

from sk_rminar._models.direct.model import PRIOR_FILE, prior
from tools.train_prior.training import N_PANELS, N_STEPS, held_out_scores, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--panels", type=int, default=N_PANELS, help="simulated, to train on")
parser.add_argument("--steps", type=int, default=N_STEPS)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--output", type=Path, default=Path(str(PRIOR_FILE)))
parser.add_argument(
    "--only",
    nargs="+",
    default=[],
    help="features and outputs to train; the others keep their weights",
)
args = parser.parse_args()

model = train(args.panels, args.steps, args.seed, args.only)
new = [name for name in model.features if name not in prior().features]
print(f"{len(model.features)} features, of which new: {', '.join(new) or 'none'}")
n_held_out = max(args.panels // 10, 1)
print(f"On {n_held_out:,} held-out panels (lower is better):")
for name, each in {"before": prior(), "after": model}.items():
    log_score, quantile_loss = held_out_scores(each, n_held_out)
    print(f"  {name:<6}  log score {log_score:.4f}  quantile loss {quantile_loss:.4f}")
notes = {"seed": args.seed, "panels": args.panels, "steps": args.steps, "only": args.only}
args.output.write_text(model.to_json(**notes), encoding="utf-8")
print(f"Wrote {args.output}")
