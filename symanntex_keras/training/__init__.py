"""Train the paper's network, and turn its weights into equations."""
