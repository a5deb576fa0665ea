"""Design in, better design out: compensators, tuning and the flowchart."""
