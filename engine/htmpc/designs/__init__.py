"""Results and designs: how they are made, reviewed, certified and stored."""
