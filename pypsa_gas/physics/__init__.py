"""Gas physics in NumPy alone: bar, kg/s, kg, m and s."""
