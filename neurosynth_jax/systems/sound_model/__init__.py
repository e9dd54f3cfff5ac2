"""The Sound Model Factory (Wyse, Kamath and Gupta, 2022): four sounds become an endless pad."""
