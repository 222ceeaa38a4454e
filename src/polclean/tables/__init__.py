"""casacore's tables, through python-casacore or casatools, for images and measurement sets."""

from polclean.tables.files import is_plain, manager_files, reserve, scratch_folder
from polclean.tables.locks import refuse_if_open
from polclean.tables.stand_in import copy_table, reading
from polclean.tables.table import LINK, Record, Table, backend
from polclean.tables.updates import Update, updating

__all__ = [
    "LINK",
    "Record",
    "Table",
    "Update",
    "backend",
    "copy_table",
    "is_plain",
    "manager_files",
    "reading",
    "refuse_if_open",
    "reserve",
    "scratch_folder",
    "updating",
]
