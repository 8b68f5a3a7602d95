"""The paper's figures and tables, each beside the paper's own values."""
