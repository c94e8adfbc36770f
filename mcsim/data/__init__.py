"""Users' own series: reading their files, forecasting them, and calibrating a process to them."""
