"""How a run goes on when it is stuck, or has ended at a doubtful solution."""
