//! The mendfs config file, and the backends that it names.
