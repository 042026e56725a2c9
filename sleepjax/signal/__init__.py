"""From a recording to epochs on the host; transforms and augmentation on the device."""
