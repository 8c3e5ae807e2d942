"""A panel that lives on from night to night, in parts that share no series."""
