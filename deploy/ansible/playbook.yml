# ansible-playbook -i INVENTORY deploy/ansible/playbook.yml
- name: Run reorderd on every firewall
  hosts: firewalls
  become: true
  roles:
    - reorderd
