"""Teaching labs: playing them, recording the results, writing handouts, and marking submissions."""
