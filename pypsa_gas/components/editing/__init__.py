"""Adding and changing gas elements, and checking what the user gave."""
