"""CASA's virtual models, which it prefers to MODEL_DATA.

The keyword ``definedmodel_field_N`` names another keyword, which several fields may share. In
SOURCE, that one gives the row of SOURCE_MODEL that holds the model. In the main table, it is the
model.
"""

from collections.abc import Collection

from polclean.tables import Table, Update

_DEFINED = "definedmodel_field_"


def has_virtual_model(table: Table, fields: Collection[int]) -> bool:
    return bool({f"{_DEFINED}{field}" for field in fields} & set(table.tool.keywordnames()))


def clear_virtual_model(update: Update, fields: Collection[int]) -> None:
    """Remove these fields' models from a main or SOURCE table, but none that another field uses."""
    tool = update.table.tool
    names = set(tool.keywordnames())
    models = {name: tool.getkeyword(name) for name in names if name.startswith(_DEFINED)}
    cleared = set()
    for name in {f"{_DEFINED}{field}" for field in fields} & names:
        cleared.add(models.pop(name))
        tool.removekeyword(name)
    unused, used = (cleared - {*models.values()}) & names, {*models.values()} & names
    rows = set()
    if "SOURCE_MODEL" in update.table:
        rows = set(map(tool.getkeyword, unused)) - set(map(tool.getkeyword, used))
    for name in unused:
        tool.removekeyword(name)
    update.flush()
    for row in rows:  # Or CASA would add the next virtual model to this one.
        update.need_room()
        tool.putcell("SOURCE_MODEL", row, {})
