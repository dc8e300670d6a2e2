"""Claims about accuracy, each checked on many fits. Run them by `pytest experiments`."""
