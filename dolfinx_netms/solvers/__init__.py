"""Problems, time stepping, error control, preconditioning and upscaling."""
