# Not a reload, since keys such as `listen` need a restart. The rules and the state are not affected.
- name: Restart reorderd
  ansible.builtin.systemd:
    name: reorderd
    state: restarted
