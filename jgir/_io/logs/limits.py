"""The sizes past which a log is refused, so that a mistake fails quickly."""

GAP_ROWS = 1_000_000  # filled between two rows of the log
FILLED_PER_ROW = 100  # filled in all, beyond GAP_ROWS, for each row present
LEAP_ROWS = 1_000  # in a gap that may be a mistyped time
UNEVEN_SHARE = 0.1  # of the rows, off the grid
UNFIT_ROWS = 10  # of a live log, in a run, after which the clock and not the row is at fault
HEAD_LINES = 1_000  # above the first row of data
LINE_CHARACTERS = 1_000_000
WAITING_ROWS = 1_000  # before every input has had a value, or a live log has a time again
WORKBOOK_BYTES = 200_000_000  # a workbook cannot be read in pieces
WORKBOOK_UNPACKED = 1_000_000_000  # bytes in the parts of a workbook that are read
SHEET_CELLS = 25_000_000  # in the rectangle that holds every cell with a value
SPARE_CELLS = 10_000_000  # in that rectangle, beyond 20 for each cell with a value
SHEET_TEXT = 250_000_000  # bytes, with each shared text counted as often as it is used
VALUES_AT_ONCE = 250_000_000  # rows times columns, where the whole log is held
