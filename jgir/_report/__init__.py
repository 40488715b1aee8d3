"""The account of a log, the HTML report, and the drawing that `jgir.plot` shares with it."""
