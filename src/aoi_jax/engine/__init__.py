"""The simulator of a line: clocks, nodes, totals, and the dispatch of paths to devices."""
