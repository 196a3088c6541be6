"""Valves, regulators, resistors and short pipes, and the combinations in which switches are set."""

KINDS = {
    "Valve": ("Link", "valves"),
    "Regulator": ("Link", "regulators"),
    "Resistor": ("Link", "resistors"),
    "ShortPipe": ("Link", "short_pipes"),
}
