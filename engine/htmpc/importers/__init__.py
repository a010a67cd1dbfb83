"""Problems from MATLAB and Octave files, and matrices from text."""
