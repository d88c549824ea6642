"""`make gpu-check`: whether svjax is right and fast on the device at hand."""
