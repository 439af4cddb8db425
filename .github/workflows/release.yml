# A tag such as v0.3.0 builds, tests and publishes a release. A run started by hand stops before publishing.
# packaging/README.md lists what must be set up first.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Check that the tag names the crate's version
        if: github.ref_type == 'tag'
        run: grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component llvm-tools
      - if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y libfaketime
      - name: Add the second loopback address that some tests connect from
        if: runner.os == 'macOS'
        run: sudo ifconfig lo0 alias 127.0.0.7
      - name: Test
        run: |
          ulimit -n 10240
          cargo test --locked
      - name: Install the GNU tools that the packaging scripts use
        if: runner.os == 'macOS'
        run: |
          brew install coreutils gnu-sed gnu-tar
          for tool in coreutils gnu-sed gnu-tar; do
            echo "$(brew --prefix "$tool")/libexec/gnubin" >>"$GITHUB_PATH"
          done
      - run: packaging/build
      - if: runner.os == 'Linux'
        run: packaging/test
      - name: Install the packages and run the demo
        run: |
          cd "$(mktemp -d)"
          npm install --offline --ignore-scripts "$GITHUB_WORKSPACE"/target/dist/*.tgz
          node_modules/.bin/wixgate demo --once
          python3 -m venv .venv
          .venv/bin/pip install "$GITHUB_WORKSPACE"/target/dist/*.whl
          .venv/bin/wixgate demo --once
      - uses: actions/upload-artifact@v5
        with:
          name: platform-${{ matrix.runner }}
          # The next job makes the other files again, for all platforms.
          path: |
            target/dist/*.tar.gz
            target/dist/*.deb
            target/dist/*.whl
            target/dist/wixgate-*-*.tgz

  assemble:
    needs: build
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v6
        with:
          pattern: platform-*
          merge-multiple: true
          path: target/dist
      - run: packaging/finish target/dist
      - name: Build the image and run the demo in it
        run: |
          docker build --file examples/docker/Dockerfile --tag wixgate .
          docker run --rm wixgate demo --once
      - uses: actions/upload-artifact@v5
        with:
          name: dist
          path: target/dist

  # Each place has its own job, so that one that fails can be run again alone.
  npm:
    if: github.event_name == 'push'
    needs: assemble
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          name: dist
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - name: Publish the platforms, and then the package that depends on them
        run: |
          version=${GITHUB_REF_NAME#v}
          for file in wixgate-*-"$version".tgz "wixgate-$version.tgz"; do
            npm view "${file%-"$version".tgz}@$version" version 2>/dev/null | grep -q . || npm publish "./$file"
          done

  pypi:
    if: github.event_name == 'push'
    needs: assemble
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      id-token: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          name: dist
      - run: mkdir dist && mv ./*.whl dist
      - uses: pypa/gh-action-pypi-publish@release/v1
        with:
          skip-existing: true

  image:
    if: github.event_name == 'push'
    needs: assemble
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: read
      packages: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v6
        with:
          name: dist
          path: target/dist
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - env:
          TOKEN: ${{ github.token }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker buildx build --file examples/docker/Dockerfile --platform linux/amd64,linux/arm64 \
            --tag "$image:${GITHUB_REF_NAME#v}" --tag "$image:latest" --push .

  downloads:
    if: github.event_name == 'push'
    needs: assemble
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v6
        with:
          name: dist
      - env:
          GH_TOKEN: ${{ github.token }}
        run: |
          sha256sum --check SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes ./*
