"""Reading a result's lines as a chemist would. It follows the sampling, and changes no draw."""
