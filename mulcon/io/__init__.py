"""Reading and writing plants, designs and scripts."""
