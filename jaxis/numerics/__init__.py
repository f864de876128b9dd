"""Special functions and linear algebra that keep their digits and slopes in float32."""
