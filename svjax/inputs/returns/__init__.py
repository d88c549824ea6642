"""From prices to returns, and the bundled exchange rates."""
