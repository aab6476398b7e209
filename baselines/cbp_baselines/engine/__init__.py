"""One engine for every system whose states are in a table: its optimum, and the value of any policy."""
