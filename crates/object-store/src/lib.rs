//! A mendfs volume as an object_store::ObjectStore.
