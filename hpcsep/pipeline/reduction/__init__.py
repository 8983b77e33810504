"""The `reduce` stage. Each unit is summarised into a part; an observation's parts are then solved, scan by scan."""
