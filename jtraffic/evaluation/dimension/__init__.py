"""The link rate, the buffer or the number of servers that a model or a trace needs to meet a target."""
