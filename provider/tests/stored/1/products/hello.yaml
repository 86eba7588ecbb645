products:
  hello:
    revision: 1
    description: Says hello
    location: /opt/hello
    key: hello
    filesets: { run: { entries: [{ tree: hello }] } }
