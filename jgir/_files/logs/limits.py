"""The sizes past which a log is refused, so that a mistake fails quickly."""

GAP_ROWS = 1_000_000  # filled between two rows of the log
FILLED_PER_ROW = 100  # filled in all, beyond GAP_ROWS, for each row present
HEAD_LINES = 1_000  # above the first row of data
LINE_CHARACTERS = 1_000_000
WAITING_ROWS = 1_000  # before every input has had a value
WORKBOOK_BYTES = 200_000_000  # a workbook cannot be read in pieces
VALUES_AT_ONCE = 250_000_000  # rows times columns, in read_log
