"""The calendar of a panel, and how it is inferred from time stamps or text."""
