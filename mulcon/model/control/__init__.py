"""The controller's blocks, their block diagram, and the loop that they form with a plant."""
