"""One clustering from many draws, and what describes it."""
