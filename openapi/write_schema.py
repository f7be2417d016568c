"""Print the OpenAPI document: `make openapi`."""

import json

from assocd.api.app import create_app

if __name__ == "__main__":
    print(json.dumps(create_app().openapi(), indent=2))
