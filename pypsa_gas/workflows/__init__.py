"""Ready hooks for other people's workflows."""
