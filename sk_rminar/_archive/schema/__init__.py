"""The schema: every record of ours that a file may hold, with its fields.

A file that has been released must open for ever. So a record's name and fields change only with a
new format and a migration, but for a new field that has a default.
"""

from sk_rminar._archive.schema import calendar, data, direct, fit, inputs, recursive, vector  # noqa: F401
