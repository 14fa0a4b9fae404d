# LocalStack for the integration tests, for those with Docker. docs/deploying.md has the command.
services:
  localstack:
    # The last release that needs no account. It has no ECS, so the tests of scaling are skipped.
    image: ${LOCALSTACK_IMAGE:-localstack/localstack:4.14}
    ports:
      - 127.0.0.1:4566:4566
    environment:
      LOCALSTACK_AUTH_TOKEN: ${LOCALSTACK_AUTH_TOKEN:-}
      DISABLE_EVENTS: "1"
      LAMBDA_IGNORE_ARCHITECTURE: "1"
      LAMBDA_RUNTIME_ENVIRONMENT_TIMEOUT: "60"
      CFN_IGNORE_UNSUPPORTED_RESOURCE_TYPES: "1"
    volumes:
      # LocalStack runs each Lambda in a container.
      - /var/run/docker.sock:/var/run/docker.sock
