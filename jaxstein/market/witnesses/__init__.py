"""Each reading is compared with the independent facts in its file. To add a check, add a function to a `WITNESSES`."""
