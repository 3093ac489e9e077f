"""From settings to results: ``run(settings, folder)`` in ``train``, ``evaluate``, ``papr`` and ``report``."""
