"""The notebooks, and the tested code behind them."""
