"""Plain data types that the formats and the stages share."""
