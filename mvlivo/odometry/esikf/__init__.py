"""The error-state iterated Kalman filter. It knows no map and no sensor but the IMU."""
