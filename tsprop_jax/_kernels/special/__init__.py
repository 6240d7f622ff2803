"""Special functions and floating-point tools. They know nothing of arms."""
