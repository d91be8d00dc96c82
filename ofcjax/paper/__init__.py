"""The paper's experiments, its claims, and the page that shows them."""
