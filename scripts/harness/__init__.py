"""What the checks of real processes share: nodes, a network, a NATS client, and a judge of deliveries."""
