"""`namespace`, the graph that it records, and the derivatives and code made from that graph."""
