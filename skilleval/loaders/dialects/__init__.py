"""The formats of eval files, with one module or package for each. `loaders/detect.py` chooses among them."""
