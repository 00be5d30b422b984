"""How much input the package accepts. docs/command-line.md states the same figures."""

MAX_FILE_COLUMNS = 20_000
MAX_DESIGN_COLUMNS = 5_000
MAX_LEVELS = 60
MAX_INPUT_BYTES = 2 * 10**9
