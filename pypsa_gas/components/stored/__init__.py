"""How gas elements are kept in PyPSA's tables: reading them, and writing them back."""
