"""A blend's part of the simulator, whose equations are separate from the model's."""
