"""Constants and unit factors."""

GRAVITY = 9.80665  # m/s²
GAS_CONSTANT = 8314.462618  # J/(kmol K)
NORM_PRESSURE = 1.01325  # bar
NORM_TEMPERATURE = 273.15  # K
PASCAL_PER_BAR = 1e5
SECONDS_PER_HOUR = 3600.0
MW_PER_HORSEPOWER = 745.699872e-6

# Friction divides by pressure, so no limit may reach zero.
LOWEST_PRESSURE = 0.01  # bar

# In kg/s. Less than this, which is half a kW of natural gas, is a solver's way to say zero.
NO_FLOW = 1e-5
