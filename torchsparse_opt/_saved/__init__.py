"""The format of pickles, and every migration of a file that an earlier release saved.

| to do this | add or change one line in |
|---|---|
| save a new class as plain data | `pickles.KINDS` |
| move or rename a class | its entries here, and `names.py` if a release pickled it by its path |
| add or rename a private attribute of a class in `KINDS` | `pickles.FIELDS` |
| rename any other attribute | `upgrades.RENAMED` |
| add an attribute that saved files lack | `upgrades.DEFAULTS`; `upgrades.REPAIRS` computes one |

The tables name a class by its path below the package, the public one where it has one. An entry
holds for subclasses too.
"""
