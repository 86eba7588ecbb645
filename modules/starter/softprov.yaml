# Every file in keys/, macros/ and hosts/ is part of this site too.
version: 1
name: {name}

architectures:
  {arch}:
    match: { os: {os}, machine: {machine} }
