"""`tensorsg check`: every structure on a device, against charts in plain torch."""
