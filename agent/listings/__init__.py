"""The pages and listings that a device has, by which it and the coordinator name many segments at once."""
